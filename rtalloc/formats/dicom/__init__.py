"""DICOM-RT: bytes in, plain arrays out, and back."""
