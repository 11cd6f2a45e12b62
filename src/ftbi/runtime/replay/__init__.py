"""What only a bounded input needs: the external sort, its spill files, and learning ahead."""
