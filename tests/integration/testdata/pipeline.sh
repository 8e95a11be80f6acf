#!/bin/bash
# Usage: pipeline.sh LINES
# Prints the checksum of `seq LINES`. The stream is dammed after its first MiB
# until a line of input comes, and does not end before a second one.
set -euo pipefail
exec 3<&0 4>&1

dam() {
	dd bs=64K count=16 iflag=fullblock status=none
	echo ready >&4
	read -r <&3
	echo flowing >&4
	cat
	read -r <&3
}

seq "$1" | gzip -1 | gunzip | tr 0-9 a-j | dam | tr a-j 0-9 | sha256sum
