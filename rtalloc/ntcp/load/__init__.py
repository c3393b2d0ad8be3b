"""From a roster's rows and patients' folders to organ doses and risks."""
