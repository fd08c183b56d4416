"""Running a user's model: its batches, outputs, losses and modes."""
