"""The methods, one a file. `base` says what each provides. None reads another's insides."""
