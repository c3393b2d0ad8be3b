"""The names under which a complication model's organ is looked for, after its own."""

# TG-263's names in both orders, and common variants. Case and separators are ignored.
_OTHER_NAMES = {
    "parotid_l": ["L_Parotid"],
    "parotid_r": ["R_Parotid"],
    "submandibulars": [
        "Glnd_Submands",
        "Glnds_Submand",
        "Submands_Glnd",
        "Glnd_Submand_L + Glnd_Submand_R",
        "L_Submand_Glnd + R_Submand_Glnd",
        "Submandibular_L + Submandibular_R",
    ],
    "oral_cavity": ["Cavity_Oral"],
    "pcm_sup": ["Musc_Constrict_S", "S_Constrict_Musc"],
    "pcm_mid": ["Musc_Constrict_M", "M_Constrict_Musc"],
    "pcm_inf": ["Musc_Constrict_I", "I_Constrict_Musc"],
    "oesophagus": ["Esophagus"],
    "parotids": ["Parotid_L + Parotid_R"],
    "lungs": ["Lung_L + Lung_R", "L_Lung + R_Lung"],
    "lungs_minus_gtv": ["Lungs-GTV", "(Lung_L + Lung_R) - GTV"],
    "liver_minus_gtv": ["Liver-GTV"],
}


def organ_names(organ: str) -> list[str]:
    return [organ, *_OTHER_NAMES.get(organ, [])]
