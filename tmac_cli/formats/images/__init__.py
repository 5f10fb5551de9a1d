"""Pictures and volumes: PNG, JPEG, TIFF and NIfTI."""
