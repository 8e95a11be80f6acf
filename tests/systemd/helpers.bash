# Each container is a busybox shell, which reads commands from a FIFO.

bats_require_minimum_version 1.5.0

setup() {
	cd "$BATS_TEST_TMPDIR" || return
	runm spec
	edit '.root = {path: "/opt/busybox", readonly: true} | .process.terminal = false |
		.mounts += [{destination: "/tmp", type: "tmpfs", source: "tmpfs"}]'
}

teardown() {
	local id
	for id in $(runm list --quiet); do
		runm delete --force "$id"
	done
	tail -v ./*.err 2>/dev/null || true
}

# edit FILTER changes the bundle with jq.
edit() {
	jq "$1" config.json >config.new
	mv config.new config.json
}

# start ID RUNM-ARGUMENT... runs runm detached, as in `start a run --fork-from b`.
start() {
	mkfifo "$1".{in,out}
	runm "${@:2}" --detach "$1" <>"$1.in" 1<>"$1.out" 2>"$1.err" 3>&- 4>&-
}

# answers ID COMMAND WANT checks the line that a container's shell prints.
answers() {
	local line
	echo "$2" 1<>"$1.in"
	read -r -t 120 line <>"$1.out"
	same "$line" "$3"
}

# refused PHRASE RUNM-ARGUMENT... checks that runm fails, says so, and makes no container.
refused() {
	local before
	before=$(ls /run/runc)
	run ! timeout 120 runm "${@:2}" </dev/null
	# shellcheck disable=SC2154 # run sets it.
	[[ $output == *"$1"* ]] || return
	same "$(ls /run/runc)" "$before"
}

# seed NAME RUNM-ARGUMENT... prepares a container of that name whose $secret is 42.
seed() {
	start "$@"
	answers "$1" 'secret=42; echo set' set
	runm checkpoint --remote-prepare --name "$1" "$1" >/dev/null
}

way() { runm state "$1" | jq -r .fork.way; }

same() {
	[ "$1" = "$2" ] || {
		echo "got \"$1\", want \"$2\""
		return 1
	}
}

# eventually COMMAND... waits until a command succeeds.
eventually() {
	local deadline=$((SECONDS + 120))
	until "$@"; do
		((SECONDS < deadline)) || return
		sleep 0.5
	done
}

# no_units PATTERN succeeds if systemd has none, failed ones included.
no_units() { same "$(systemctl list-units --all --no-legend "$1")" ""; }
