import sys
from pathlib import Path

# The ranks' processes import `ranks` by name.
sys.path.append(str(Path(__file__).parent))
