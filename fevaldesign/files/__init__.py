"""What users save and open: studies, lab data and results."""
