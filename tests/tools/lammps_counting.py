"""``eqlayers-run lmp``. Each rank then writes how many edges its convolutions computed in the runs."""

import os
import sys
from pathlib import Path
from unittest import mock

from eqlayers.backends.cpu.convolution import ConvolutionKernel
from eqlayers.lammps import command, loading, model

if __name__ == "__main__":
    from tests.adapters import models

    counts, evaluate, run = [], model.Model.evaluate, ConvolutionKernel.run_tabulated

    def counted(kernel, ends, *rest):
        counts.append(len(ends[0]))
        return run(kernel, ends, *rest)

    sizes = {"channel": 4, "lmax": 1, "num_convolution_layer": 4, "weight_nn_hidden_neurons": [8], "cutoff": 4.0}
    model.torch.manual_seed(0)
    calculator = models.sevennet_calculator(models.make_sevennet([14], **sizes), file_type="model_instance", modal="a")
    loading.load_calculator = lambda *_: calculator
    model.Model.evaluate = mock.patch.object(ConvolutionKernel, "run_tabulated", counted)(evaluate)
    command.main(sys.argv[1:])
    Path(f"edges-{os.getpid()}").write_text(str(sum(counts)))
