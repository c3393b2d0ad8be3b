"""From a cohort's folders to what the maths needs of each patient."""
