"""What every part uses: errors, text files, safe writing, and progress."""
