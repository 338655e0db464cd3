# A label of rank 0 to 4, for each structure or each atom. What is null is inferred from the training file.
kind: tensor
key: ???
unit: ""         # for the reports
rank: null
symmetry: null   # a formula such as ijk=ikj, or none
parity: null     # even or odd; by default the rank's. A pseudovector is even
per_atom: null
extensive: null  # whether the label grows with the system: a sum over atoms, or their mean
squared: false   # true trains on the error's square, not its length: rare, hard frames count more
voigt_order: voigt  # xx yy zz yz xz xy. Or vasp: xx yy zz xy yz zx. Or abaqus: xx yy zz xy xz yz
check: true      # stop if the labels have their crystals' symmetry in another order alone
