# A flat node_modules, so that npm works on it too.
nodeLinker: hoisted
updateNotifier: false
