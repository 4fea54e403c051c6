import sys

from scv_torch.cli import main

sys.exit(main())
