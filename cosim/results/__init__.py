"""Result folders: writing them as a study goes, and reading them back."""
