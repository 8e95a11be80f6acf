// SPDX-License-Identifier: GPL-2.0
/*
 * Answers a child's faults: with zeros, with a window of the store's own pages, or
 * by fetching those first. A page that can't be had is never answered for. The
 * thread waits, killable, and the daemon ends the child with a reason.
 */

#include <linux/file.h>
#include <linux/pagemap.h>

#include "child.h"
#include "fault.h"
#include "fill.h"
#include "route.h"
#include "space.h"

#define NEAR_PAGES 16UL		/* around a fault that follows no pattern */
#define SHADOW_PAGES 4UL	/* of those, from a shadow: a copy costs about as much as a fault */
#define AHEAD_PAGES 128UL	/* a window this large has its successor fetched with it */
#define MAX_PAGES 512UL
#define BLANK_USES 256
#define PATIENCE HZ

static struct run block_at(pgoff_t page, unsigned long size)
{
	return (struct run){ round_down(page, size), round_down(page, size) + size };
}

/* A fault just past an earlier window, or just below it, doubles that window. */
static struct run choose_window(struct space *space, pgoff_t page, unsigned long block)
{
	struct run window = block_at(page, block), *last;

	spin_lock(&space->windows_lock);
	for (last = space->windows; last < space->windows + ARRAY_SIZE(space->windows); last++) {
		unsigned long size = min(2 * (last->end - last->first), MAX_PAGES), slack = size / 8;

		if (run_has(*last, page))
			window = *last;
		else if (size && page >= last->end && page <= last->end + slack)
			window = (struct run){ page, page + size };
		else if (page < last->first && last->first <= page + 1 + slack)
			window = (struct run){ page + 1 - min(size, page + 1), page + 1 };
		else
			continue;
		break;
	}
	if (last == space->windows + ARRAY_SIZE(space->windows))
		last = &space->windows[space->oldest++ % ARRAY_SIZE(space->windows)];
	*last = window;
	spin_unlock(&space->windows_lock);
	return window;
}

static bool is_recording(struct child *child)
{
	return atomic_long_read(&child->to_record) > 0;
}

static void count_answer(struct vm_fault *vmf, struct child *child, struct run window)
{
	if (vmf->flags & FAULT_FLAG_REMOTE)
		return;
	atomic64_inc(&child->store->faults);
	if (is_recording(child) && window.end - window.first <= NEAR_PAGES) {
		bool written = vmf->flags & FAULT_FLAG_WRITE && window.end - window.first == 1;

		atomic_long_sub(window.end - window.first, &child->to_record);
		child_tell(child, written ? MITOSIS_WRITE : MITOSIS_READ, window);
	}
}

/*
 * Only a VM_MIXEDMAP mapping may have the kernel's page of zeros. One page for all
 * could have its count overflowed, so each serves a few reads. A write copies it.
 */
static vm_fault_t give_zeros(struct vm_fault *vmf, struct child *child)
{
	mutex_lock(&child->blank_lock);
	if (!child->blank || child->blank_uses == BLANK_USES) {
		if (child->blank)
			put_page(child->blank);
		child->blank = alloc_page(GFP_KERNEL_ACCOUNT | __GFP_ZERO);
		child->blank_uses = 0;
	}
	vmf->page = child->blank;
	if (vmf->page) {
		get_page(vmf->page);
		child->blank_uses += !(vmf->flags & FAULT_FLAG_WRITE);
	}
	mutex_unlock(&child->blank_lock);
	return vmf->page ? 0 : VM_FAULT_OOM;
}

/*
 * Maps what the store has of a window, as for a read. A write faults again, and
 * is copied then. To hand the page to our caller instead would let a discard slip
 * in before it is mapped.
 */
static void map_window(struct vm_fault *vmf, struct run window)
{
	pgoff_t table = vmf->pgoff - pte_index(vmf->address);
	struct vm_fault read = *vmf;

	if (window.first + pte_index(vmf->address) < vmf->pgoff)
		window.first = table;
	window.end = min(window.end, table + PTRS_PER_PTE);
	read.flags &= ~FAULT_FLAG_WRITE;
	filemap_map_pages(&read, window.first, window.end - 1);
	vmf->prealloc_pte = read.prealloc_pte;
}

/* A window passes over an entry that holds a marker of the program's own userfaultfd. */
static bool is_marked(struct vm_fault *vmf)
{
	return vmf->flags & FAULT_FLAG_ORIG_PTE_VALID && !pte_none(vmf->orig_pte);
}

static vm_fault_t give_page(struct vm_fault *vmf, struct store *store)
{
	struct folio *folio = store_get(store, vmf->pgoff);

	if (!folio)
		return VM_FAULT_NOPAGE;
	vmf->page = folio_page(folio, 0);
	return 0;
}

/* Returns whether the faulting page is the seed's, and how far around it that may hold. */
static bool find_data(struct vm_fault *vmf, struct store *store, struct run *bounds)
{
	const struct route *route;
	struct routes *routes;
	struct piece piece;
	bool is_data;

	if (!space_find(vmf->vma, vmf->address, &piece))
		return false;
	*bounds = (struct run){ piece.from, piece.from + piece.addresses.end - piece.addresses.first };

	routes = routes_get(store);
	route = routes_find(routes, (struct run){ vmf->pgoff, vmf->pgoff + 1 });
	is_data = route && (!piece.discarded || route->of_file);
	if (is_data && piece.discarded)
		*bounds = run_clip(*bounds, route->pages);
	routes_put(routes);
	return is_data;
}

static bool is_in_shadow(struct store *store, pgoff_t page)
{
	struct routes *routes = routes_get(store);
	const struct route *route = routes_find(routes, (struct run){ page, page + 1 });
	bool found = route && route->kind == FROM_SHADOW;

	routes_put(routes);
	return found;
}

/* After a while the fault comes again: the daemon may have died, or have evicted the page. */
static void fetch(struct child *child, pgoff_t page, struct run window, struct run bounds)
{
	unsigned long size = window.end - window.first;
	struct store *store = child->store;
	struct run ahead = { window.end, window.end + size };

	if (window.first != page)
		ahead = (struct run){ window.first - min(size, window.first), window.first };
	if (size <= NEAR_PAGES && is_in_shadow(store, page))
		window = block_at(page, SHADOW_PAGES);
	else /* A round trip for one page costs as much as one for its neighbours too. */
		window = (struct run){ round_down(window.first, NEAR_PAGES), round_up(window.end, NEAR_PAGES) };

	atomic64_inc(&store->misses);
	fill_start(store, window);
	if (size >= AHEAD_PAGES)
		fill_start(store, run_clip(ahead, bounds));
	fill_finish(store, window);

	if (!store_has(store, page) &&
	    wait_event_killable_timeout(child->faults, child_tell(child, MITOSIS_WANT, window), PATIENCE) > 0)
		wait_event_killable_timeout(child->faults, store_has(store, page), PATIENCE);
}

/* Fetches a window, or with none waits to be killed. Other threads go on meanwhile, if they may. */
static vm_fault_t wait_for(struct vm_fault *vmf, const struct run *window, struct run bounds)
{
	/* No signal reaches a thread that is exiting, and follows its robust list. It tries once. */
	bool exiting = current->flags & PF_EXITING;
	bool unlock = vmf->flags & FAULT_FLAG_ALLOW_RETRY && !exiting;
	struct file *file = vmf->vma->vm_file;
	struct child *child = file->private_data;

	if (!window && (exiting || vmf->flags & FAULT_FLAG_REMOTE))
		return VM_FAULT_SIGBUS;
	if (unlock && vmf->flags & FAULT_FLAG_RETRY_NOWAIT)
		return VM_FAULT_RETRY;
	get_file(file);
	if (unlock) /* With no map_pages, a fault never comes under the mapping's own lock. */
		mmap_read_unlock(vmf->vma->vm_mm);
	if (window)
		fetch(child, vmf->pgoff, *window, bounds);
	else
		wait_event_killable(child->faults, false);
	fput(file);

	if (unlock)
		return VM_FAULT_RETRY;
	if (fatal_signal_pending(current) || (exiting && !store_has(child->store, vmf->pgoff)))
		return VM_FAULT_SIGBUS;
	return VM_FAULT_NOPAGE;
}

vm_fault_t fault_answer(struct vm_fault *vmf)
{
	struct child *child = vmf->vma->vm_file->private_data;
	struct space *space = vmf->vma->vm_private_data;
	struct run window = block_at(vmf->pgoff, 1), bounds = window;
	bool failed, is_data = false, present = false;

	if (!space)
		return wait_for(vmf, NULL, bounds);

	down_read(&space->lock);
	failed = READ_ONCE(child->failed);
	if (!failed && find_data(vmf, child->store, &bounds)) {
		is_data = true;
		if (vmf->flags & FAULT_FLAG_REMOTE)
			window = block_at(vmf->pgoff, NEAR_PAGES);
		else
			window = choose_window(space, vmf->pgoff, is_recording(child) ? 1 : NEAR_PAGES);
		window = run_clip(window, bounds);
		present = store_has(child->store, vmf->pgoff);
		if (present)
			map_window(vmf, window);
	}
	up_read(&space->lock);

	if (failed || (is_data && !present))
		return wait_for(vmf, failed ? NULL : &window, bounds);
	count_answer(vmf, child, window);
	if (!is_data)
		return give_zeros(vmf, child);
	return is_marked(vmf) ? give_page(vmf, child->store) : VM_FAULT_NOPAGE;
}
