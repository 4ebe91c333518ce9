"""The verdict on another solver's answer, and on its derivatives."""
