/*
 * random SEED: threads and processes take turns at random steps, and note what
 * each did. The notes depend on nothing but the seed.
 *
 *	run STEP	go on up to that step, and then answer
 *	start STEP	answer, and then go on up to that step
 *
 * At the end of its input every process notes all that it has, and the notes
 * are printed.
 */
#include "random.h"

#include "random_files.h"
#include "random_memory.h"

static __thread int me;

static void act(void);

static struct actor *actor(int i)
{
	return &world->actors[i];
}

static void await_turn(void)
{
	must(!sem_wait(&actor(me)->turn));
	must(getpid() == actor(me)->pid && gettid() == actor(me)->tid);
}

static void pass_to(int next)
{
	must(!sem_post(&actor(next)->turn));
	await_turn();
}

/* The new actor starts by handing the turn back. */
static void *begin(void *from)
{
	me = (long)from % ACTORS;
	actor(me)->pid = getpid();
	actor(me)->tid = gettid();
	pass_to((long)from / ACTORS);
	act();
	return NULL;
}

static void add_actor(int forks)
{
	int i = below(ACTORS), leader = actor(me)->leader;
	void *from = (void *)(long)(me * ACTORS + i);
	pthread_t thread;
	pid_t pid;

	if (actor(i)->state != FREE)
		return;
	note(" %d", i);
	*actor(i) = (struct actor){ ALIVE, forks ? i : leader, forks ? leader : actor(me)->parent };
	must(!sem_init(&actor(i)->turn, 1, 0));
	if (forks) {
		must((pid = fork()) >= 0);
		if (!pid)
			begin(from);
	} else {
		must(!pthread_create(&thread, NULL, begin, from));
	}
	await_turn();
}

static void do_fork(void)
{
	add_actor(1);
}

static void do_thread(void)
{
	if (!below(3))
		add_actor(0);
}

/* Only a process with no children exits. Its parent holds the next step up until it is a zombie. */
static void do_exit(void)
{
	int leader = actor(me)->leader, status = below(256);

	if (!leader)
		return;
	for (int i = 0; i < ACTORS; i++)
		if (actor(i)->state != FREE && actor(i)->parent == leader)
			return;
	note(" %d", status);
	for (int i = 0; i < ACTORS; i++)
		if (actor(i)->state != FREE && actor(i)->leader == leader)
			actor(i)->state = i == leader ? ZOMBIE : FREE;
	world->dying = leader;
	must(!sem_post(&actor(actor(leader)->parent)->turn));
	_exit(status);
}

static void do_wait(void)
{
	int status;

	for (int i = 0; i < ACTORS; i++) {
		if (actor(i)->state == ZOMBIE && actor(i)->parent == actor(me)->leader) {
			must(waitpid(actor(i)->pid, &status, WNOHANG) == actor(i)->pid);
			note(" %d with %#x", i, status);
			actor(i)->state = FREE;
		}
	}
}

static void do_signal(void)
{
	int i = below(ACTORS), number = SIGRTMIN + below(2);

	note(" %d to %d", number, i);
	if (actor(i)->state == ALIVE)
		result(sigqueue(actor(i)->pid, number, (union sigval){ .sival_ptr = (void *)world->step }));
}

static sigset_t blocked;

static void do_take_signal(void)
{
	siginfo_t info;

	if (result(sigtimedwait(&blocked, &info, &(struct timespec){ 0 })) > 0)
		note(" of step %d", info.si_int);
}

#define STEP(name, weight) { #name, do_##name, weight }

static const struct step {
	const char *name;
	void (*take)(void);
	int weight;
} steps[] = {
	STEP(map, 8), STEP(map_shared, 2), STEP(map_file, 4), STEP(map_private_file, 2), STEP(unmap, 2),
	STEP(protect, 4), STEP(remap, 8), STEP(advise, 8), STEP(free, 1), STEP(brk, 2),
	STEP(store, 10), STEP(load, 14), STEP(transfer, 4),

	STEP(open, 3), STEP(unlink, 1), STEP(rename, 1), STEP(tmpfile, 1), STEP(memfd, 1), STEP(seal, 1),
	STEP(pipe, 1), STEP(fifo, 1), STEP(socketpair, 2), STEP(shutdown, 1), STEP(eventfd, 1), STEP(timerfd, 1),
	STEP(signalfd, 1), STEP(dup, 1), STEP(close, 1), STEP(write, 24), STEP(read, 12), STEP(seek, 2),
	STEP(truncate, 3), STEP(setfl, 1), STEP(lock, 3), STEP(describe, 8),

	STEP(fork, 2), STEP(thread, 1), STEP(exit, 1), STEP(wait, 1), STEP(signal, 2), STEP(take_signal, 1),
};

static void take_step(void)
{
	const struct step *step;

	do
		step = &steps[below(LENGTH(steps))];
	while (below(24) >= step->weight);
	note("\n%ld: %d in %d: %s", ++world->step, me, actor(me)->leader, step->name);
	step->take();
}

static void survey(void)
{
	note("\nprocess %d", me);
	must(!me || getppid() == actor(actor(me)->parent)->pid);
	do_wait();
	survey_memory();
	survey_files();
}

/* Has the actor whose step it is take it. It returns only in the first actor, at the goal. */
static void act(void)
{
	siginfo_t info;

	for (;;) {
		if (world->dying) {
			must(!waitid(P_PID, actor(world->dying)->pid, &info, WEXITED | WNOWAIT));
			world->dying = 0;
		}
		if (world->step >= world->goal) {
			if (!me)
				return;
			if (world->surveying)
				survey();
			pass_to(0);
			continue;
		}
		while (actor(world->next)->state != ALIVE)
			world->next = below(ACTORS);
		if (world->next != me) {
			pass_to(world->next);
			continue;
		}
		world->next = below(ACTORS);
		take_step();
	}
}

int main(int argc, char **argv)
{
	world = map(sizeof(*world), MAP_SHARED);
	world->random = mix(atol(argv[1]));
	*actor(0) = (struct actor){ .state = ALIVE, .parent = -1, .pid = getpid(), .tid = gettid() };
	must(!sem_init(&actor(0)->turn, 1, 0) && !mkfifo("/tmp/fifo", 0600));
	sigaddset(&blocked, SIGRTMIN);
	sigaddset(&blocked, SIGRTMIN + 1);
	must(!sigprocmask(SIG_BLOCK, &blocked, NULL));
	signal(SIGPIPE, SIG_IGN);
	set_up_memory();

	while (next_command()) {
		world->goal = argument[0];
		if (is("start"))
			puts("ok");
		act();
		if (is("run"))
			puts("ok");
	}

	world->surveying = 1;
	survey();
	for (int i = 1; i < ACTORS; i++)
		if (actor(i)->state == ALIVE && actor(i)->leader == i)
			pass_to(i);
	puts(world->trace + 1);
}
