"""A tree of processes. A line of stdin is a member's name and an expression for it to evaluate."""
import ctypes, fcntl, mmap, os, select, signal, socket, subprocess, sys, threading, time

libc = ctypes.CDLL(None, use_errno=True)
libc.sem_open.restype = ctypes.c_void_p
members = {}


def serve(channel):
    for line in channel.makefile():
        channel.sendall(b"%s\n" % str(eval(line, globals())).encode())
    os._exit(0)


def member(name):
    """Returns what a new process calls to become that member."""
    members[name], theirs = socket.socketpair()
    return lambda: serve(theirs)


def fork(*steps):
    pid = os.fork()
    if pid == 0:
        for step in steps:
            step()
        os._exit(0)
    return pid


def ask(name, expression):
    members[name].sendall(expression.encode() + b"\n")
    return members[name].makefile().readline().strip()


def ended(pid):
    os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
    return pid


def tree():
    rows = []
    for pid in sorted(int(name) for name in os.listdir("/proc") if name.isdigit()):
        try:
            text = open(f"/proc/{pid}/stat").read()
        except OSError:
            continue
        name, (state, parent, group, session, *rest) = text[text.index("(") + 1:text.rindex(")")], text[text.rindex(")") + 1:].split()
        if name != "runm-shadow":
            rows.append((pid, name, state == "Z", int(parent), int(group), int(session), int(rest[13])))
    return rows


def family():
    global shared, private, memfd, view, deleted, semaphore, pipe, poller, zombies
    shared, private = mmap.mmap(-1, 1 << 30), bytearray(b"init" * (1 << 18))
    shared[:5] = b"hello"
    memfd = os.memfd_create("notes", os.MFD_ALLOW_SEALING)
    os.write(memfd, b"0123456789")
    fcntl.fcntl(memfd, fcntl.F_ADD_SEALS, fcntl.F_SEAL_GROW)
    view = mmap.mmap(memfd, 10)
    deleted = os.open("/tmp/gone", os.O_RDWR | os.O_CREAT, 0o640)
    os.write(deleted, b"abcdefgh")
    os.lseek(deleted, 1, os.SEEK_SET)
    os.unlink("/tmp/gone")
    semaphore = ctypes.c_void_p(libc.sem_open(b"/family", os.O_CREAT, 0o600, 2))
    pipe, poller = os.pipe(), select.epoll()
    os.write(pipe[1], b"buffered")
    poller.register(pipe[0], select.EPOLLIN)

    fork(member("worker"))
    ask("worker", "private.__setitem__(slice(0, 4), b'work'), threading.Thread(target=time.sleep, args=(1e6,)).start()")
    daemon, early, leader, job = member("daemon"), member("early"), member("leader"), member("job")
    os.waitpid(fork(os.setsid, lambda: fork(daemon)), 0)
    fork(lambda: fork(early), os.setsid, leader)
    os.waitpid(fork(os.setpgrp, lambda: fork(job)), 0)
    for name in members:
        ask(name, "0")
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCHLD])
    zombies = ended(fork(lambda: os._exit(7))), ended(fork(lambda: os.kill(os.getpid(), signal.SIGTERM)))
    signal.sigwait([signal.SIGCHLD])


def churn():
    def loop():
        while True:
            subprocess.run(["sh", "-c", "true | true & true"], check=True)

    for _ in range(2):
        fork(loop)


globals()[sys.argv[1]]()
print("ready")
for line in sys.stdin:
    name, expression = line.strip().split(" ", 1)
    print(eval(expression) if name == "init" else ask(name, expression))
