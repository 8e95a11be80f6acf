/* SPDX-License-Identifier: GPL-2.0 */
#ifndef MITOSIS_SHADOW_H
#define MITOSIS_SHADOW_H

#include "fill.h"

int shadow_new(unsigned long pid);
struct mm_struct *shadow_of(struct file *file);
unsigned int shadow_get_pages(struct mm_struct *mm, pgoff_t from, unsigned int count, struct page **pages);
void shadow_read(struct mm_struct *mm, struct batch *batch);

#endif
