/* SPDX-License-Identifier: GPL-2.0 */
#ifndef MITOSIS_MAIN_H
#define MITOSIS_MAIN_H

#include <linux/fs.h>

#include "mitosis.h"

/* Pages by their numbers: from first, up to but not including end. */
struct run {
	pgoff_t first, end;
};

static inline struct run run_clip(struct run run, struct run bounds)
{
	return (struct run){ max(run.first, bounds.first), min(run.end, bounds.end) };
}

static inline bool run_has(struct run run, pgoff_t page)
{
	return run.first <= page && page < run.end;
}

bool run_from_span(struct run *run, struct mitosis_span span);
struct mitosis_span run_to_span(struct run run);

void *array_from_user(struct mitosis_array array, size_t size);
struct run *runs_from_user(struct mitosis_array array);
struct task_struct *task_by_pid(unsigned long pid);
int file_to_fd(struct file *file);

#endif
