#!/bin/sh
# Builds the module for the running kernel and the newest. It loads nothing: a
# daemon picks its engine when it starts.
case $1 in
configure | [1-9]*) exec /usr/lib/dkms/common.postinst mitosis @VERSION@ ;;
esac
