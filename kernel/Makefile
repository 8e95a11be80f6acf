# SPDX-License-Identifier: GPL-2.0
# Builds the module here, for the running kernel unless KDIR names other headers.
KDIR ?= /lib/modules/$(shell uname -r)/build

.PHONY: modules clean
modules clean:
	$(MAKE) -C $(KDIR) M=$(CURDIR) $@
