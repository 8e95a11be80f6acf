#!/bin/sh
# Runs after a package is installed, upgraded or removed. When to start
# or restart the daemon is for the operator to say.
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
fi
