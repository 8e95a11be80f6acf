// SPDX-License-Identifier: GPL-2.0
/* The device, and the arguments that several objects take. */

#include <linux/file.h>
#include <linux/miscdevice.h>
#include <linux/mm.h>
#include <linux/mmu_notifier.h>
#include <linux/module.h>
#include <linux/slab.h>

#include "link.h"
#include "main.h"
#include "shadow.h"
#include "store.h"

bool run_from_span(struct run *run, struct mitosis_span span)
{
	*run = (struct run){ span.start >> PAGE_SHIFT, span.end >> PAGE_SHIFT };
	return PAGE_ALIGNED(span.start | span.end) && span.start < span.end &&
	       span.end <= MITOSIS_STORE_SIZE;
}

struct mitosis_span run_to_span(struct run run)
{
	return (struct mitosis_span){ run.first << PAGE_SHIFT, run.end << PAGE_SHIFT };
}

/* The caller frees the result with kvfree(). */
void *array_from_user(struct mitosis_array array, size_t size)
{
	if (array.count > MITOSIS_MAX_COUNT)
		return ERR_PTR(-E2BIG);
	return vmemdup_user(u64_to_user_ptr(array.pointer), array.count * size);
}

/* Copies in an array of spans, and turns each into a run where it lies. */
struct run *runs_from_user(struct mitosis_array array)
{
	struct mitosis_span *spans = array_from_user(array, sizeof(*spans));
	struct run *runs = (struct run *)spans;
	size_t i;

	BUILD_BUG_ON(sizeof(*runs) != sizeof(*spans));
	for (i = 0; !IS_ERR(spans) && i < array.count; i++) {
		if (!run_from_span(&runs[i], spans[i])) {
			kvfree(spans);
			return ERR_PTR(-EINVAL);
		}
	}
	return runs;
}

/* Returns a reference to a task of the caller's pid namespace, or NULL. */
struct task_struct *task_by_pid(unsigned long pid)
{
	struct pid *found = pid <= INT_MAX ? find_get_pid(pid) : NULL;
	struct task_struct *task = get_pid_task(found, PIDTYPE_PID);

	put_pid(found);
	return task;
}

/* Gives the caller a descriptor for a new file, or else releases that. */
int file_to_fd(struct file *file)
{
	int fd = get_unused_fd_flags(O_CLOEXEC);

	if (fd < 0)
		fput(file);
	else
		fd_install(fd, file);
	return fd;
}

static int device_open(struct inode *inode, struct file *file)
{
	return capable(CAP_SYS_ADMIN) ? 0 : -EPERM;
}

static long device_ioctl(struct file *file, unsigned int command, unsigned long arg)
{
	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;

	switch (command) {
	case MITOSIS_GET_VERSION:
		return MITOSIS_VERSION;
	case MITOSIS_NEW_STORE:
		return arg ? -EINVAL : store_new();
	case MITOSIS_NEW_SHADOW:
		return shadow_new(arg);
	case MITOSIS_LISTEN:
	case MITOSIS_CONNECT:
		return link_new((void __user *)arg, command == MITOSIS_LISTEN);
	}
	return -ENOTTY;
}

static const struct file_operations device_fops = {
	.owner = THIS_MODULE,
	.open = device_open,
	.unlocked_ioctl = device_ioctl,
};

static struct miscdevice device = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = KBUILD_MODNAME,
	.mode = 0600,
	.fops = &device_fops,
};

static int __init mitosis_init(void)
{
	int err = store_init();

	if (err)
		return err;
	err = misc_register(&device);
	if (err)
		store_exit();
	return err;
}

static void __exit mitosis_exit(void)
{
	misc_deregister(&device);
	mmu_notifier_synchronize(); /* The last spaces may not be freed yet. */
	store_exit();
}

module_init(mitosis_init);
module_exit(mitosis_exit);
MODULE_DESCRIPTION("Remote fork for runm");
MODULE_LICENSE("GPL");
