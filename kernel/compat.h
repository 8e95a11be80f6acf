/* SPDX-License-Identifier: GPL-2.0 */
/* The newest kernel's names, for older ones. */
#ifndef MITOSIS_COMPAT_H
#define MITOSIS_COMPAT_H

#include <linux/fs.h>
#include <linux/mm.h>
#include <linux/version.h>

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 5, 0)
#define copy_splice_read generic_file_splice_read
#define get_user_pages_remote(mm, start, count, flags, pages, locked) \
	get_user_pages_remote(mm, start, count, flags, pages, NULL, locked)
#endif

#ifdef CONFIG_PER_VMA_LOCK
#define vma_is_detached(vma) ((vma)->detached)
#else
#define vma_is_detached(vma) false
#endif

/* A reader marks the owner of an rwsem with a low bit. An rtmutex has its waiters' mark there. */
#ifdef CONFIG_PREEMPT_RT
#define is_writer_of(sem) (((unsigned long)READ_ONCE((sem)->rwbase.rtmutex.owner) & ~1UL) == (unsigned long)current)
#else
#define is_writer_of(sem) (atomic_long_read(&(sem)->owner) == (long)current)
#endif

#endif
