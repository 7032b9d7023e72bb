"""What `import diskcache` finds in a worker, which inherits the `sys.path` that `install` set."""

import sys

import ringcache.diskcache

del sys.modules[__name__]
ringcache.diskcache.install()
