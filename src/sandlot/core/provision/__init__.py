"""What is put into a sandbox: credentials, repositories and scripts."""
