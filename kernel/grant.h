/* SPDX-License-Identifier: GPL-2.0 */
#ifndef MITOSIS_GRANT_H
#define MITOSIS_GRANT_H

#include "link.h"

int grant_new(struct file *link_file, void __user *arg);
void grant_revoke_all(struct link *link);

#endif
