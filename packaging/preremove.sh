#!/bin/sh
# Runs before a package is removed, and also in an upgrade, which must leave the
# daemon alone. For a removal dpkg passes "remove", and rpm 0.
case $1 in
remove | 0)
	if [ -d /run/systemd/system ]; then
		systemctl disable --now mitosisd.service || true
	fi
	runm daemon --stop || true # The unit leaves a stand-in.
	;;
esac
