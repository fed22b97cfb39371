"""Classification:  ray job submit -- python jobs/classify.py [CONFIG]"""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).absolute().parents[1]))  # the code beside this file, installed or not
    from nightcast._cli import main_task

    main_task("classify")
