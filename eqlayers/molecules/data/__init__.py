"""Reading and checking structures, their labels and their neighbours; and QM9."""
