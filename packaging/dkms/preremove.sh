#!/bin/sh
# A module that is in use stays loaded.
if [ -d /var/lib/dkms/mitosis/@VERSION@ ]; then
	dkms remove mitosis/@VERSION@ --all
fi
