"""The code interpreter's template. It needs nothing but pip's index."""

from sandlot.core.images.builtin_templates import Builtin
from sandlot.model.builds import Recipe
from sandlot.model.templates import Step

_PIP = "pip install --no-cache-dir --disable-pip-version-check --root-user-action ignore --only-binary :all:"

_INSTALL = f"""\
set -e
node --version
{_PIP} 'ipykernel>=6.29,<8' 'jupyter-client<9' numpy pandas matplotlib 'e2b-charts<2'
# Or the first plot would list the fonts, and a running kernel would not find what pip adds for its user.
for name in root user; do
    sudo -Hu $name sh -c 'python3 -c "import matplotlib.pyplot" && mkdir -p "$(python3 -m site --user-site)"'
done"""

TEMPLATES = {
    "code-interpreter": Builtin(
        "Kernels for Python, JavaScript, TypeScript and bash, with numpy, pandas and matplotlib.",
        Recipe(steps=(Step("run", _INSTALL, user="root"), Step("workdir", path="/home/user"))),
        aliases=("code-interpreter-v1",),
    )
}
