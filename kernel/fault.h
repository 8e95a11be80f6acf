/* SPDX-License-Identifier: GPL-2.0 */
#ifndef MITOSIS_FAULT_H
#define MITOSIS_FAULT_H

#include <linux/mm.h>

vm_fault_t fault_answer(struct vm_fault *vmf);

#endif
