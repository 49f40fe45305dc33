"""Prints the shell script that turns Debian into the `base` image, using the local backend's recipe."""

import re

from sandlot.agent import login_shells
from sandlot.backends.local.images import base_recipe

# A container runtime mounts these files even during a build, so redirect the recipe's writes to them.
finish = re.sub(r"/etc/(hostname|hosts|resolv\.conf)\b", "/tmp/unused", base_recipe.SETUP)

print(f"""\
export DEBIAN_FRONTEND=noninteractive
apt-get update
apt-get install -y --no-install-recommends {base_recipe.PACKAGES}
{finish}
cat > {login_shells.PROFILE} <<'END'
{login_shells.SCRIPT}END
rm -f /tmp/unused""")
