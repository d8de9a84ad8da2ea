"""The methods of locating, linking and filtering, which studies and footage share."""
