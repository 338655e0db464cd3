"""The networks, each named for its ``model=``: from elements and bond vectors to features of atoms."""
