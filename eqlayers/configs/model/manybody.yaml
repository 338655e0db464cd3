max_rank: 2      # of the messages, from 0 to 4; a tensor label raises it as far as it needs
sent_rank: 1     # of the tensors that pass from round to round
degree: 2        # of the polynomials of the summed messages
channels: 48     # of each rank
hidden: 64       # scalar features, and the width of the MLPs
edge_hidden: 32  # the width of the radial filter
layers: 3
cutoff: 3.5      # Å
radial: 16       # functions of a bond's length
smooth: false    # true varies them slowly, for a few hundred frames of a molecule; 3 or 4 then do
name: manybody
