#!/usr/bin/env bats
# shellcheck disable=SC2016 # The containers' shells expand these.

load helpers

@test "the package's unit starts, forks, and leaves its children when it stops" {
	systemctl enable --now mitosisd
	# It is ready at once: no command starts a daemon of its own.
	seed parent run
	[ ! -e /run/runm/daemon.log ]
	start child run --fork-from parent
	answers child 'echo $secret' 42
	runm fork --count 2 parent

	systemctl stop mitosisd
	same "$(systemctl show --value -p Result mitosisd)" success
	answers child 'echo $secret' 42
	systemctl start mitosisd
	systemctl reload mitosisd
	runm daemon --restart
	systemctl -q is-active mitosisd
	runm fork parent
	runm daemon --stop
	runm state child | jq -e '.status == "stopped" and (.fork.killed | contains("daemon was stopped"))'
	answers parent 'echo $secret' 42
}

@test "a daemon that is killed is restarted, and keeps its children" {
	systemctl start mitosisd
	seed parent run
	start child run --fork-from parent
	systemctl kill --kill-whom=main --signal KILL mitosisd
	restarted() { [ "$(systemctl show --value -p NRestarts mitosisd)" = 1 ] && systemctl -q is-active mitosisd; }
	eventually restarted
	answers child 'echo $secret' 42
	start next run --fork-from parent
	answers next 'echo $secret' 42
}

@test "a child under --systemd-cgroup has a scope and limits, and leaves nothing" {
	edit '.linux.cgroupsPath = "system.slice:test:parent" | .linux.resources += {memory: {limit: 67108864}, pids: {limit: 20}}'
	seed parent --systemd-cgroup run
	for way in lean libcontainer; do
		edit ".linux.cgroupsPath = \"system.slice:test:$way\""
		[ $way = lean ] || edit '.linux.personality.domain = "LINUX"'
		start $way --systemd-cgroup run --fork-from parent
		same "$(way $way)" $way
		same "$(cat "/proc/$(runm state $way | jq .pid)/cgroup")" "0::/system.slice/test-$way.scope"
		answers $way 'echo $secret $(cat /proc/self/cgroup /sys/fs/cgroup/memory.max /sys/fs/cgroup/pids.max)' "42 0::/ 67108864 20"

		# systemd must know the limits, or its next reload would undo them.
		runm update --pids-limit 30 $way
		same "$(systemctl show -p MemoryMax -p TasksMax -p DevicePolicy "test-$way.scope" | sort | xargs)" \
			"DevicePolicy=strict MemoryMax=67108864 TasksMax=30"
		runm pause $way
		runm resume $way
		same "$(runm exec $way cat /proc/self/cgroup)" 0::/
		runm delete --force $way
		no_units "test-$way.scope"
		[ ! -e "/sys/fs/cgroup/system.slice/test-$way.scope" ]
	done
}

@test "the fast path and a failed fork leave no scope" {
	edit '.linux.cgroupsPath = "system.slice:test:parent" | .linux.resources.pids.limit = 20 |
		.process.args = ["sh", "-c", "exec 3</tmp/open; echo ready; read -r _; echo forked $(cat /sys/fs/cgroup/pids.max)"] |
		.mounts += [{destination: "/tmp/open", source: "/etc/hostname", options: ["bind"]}]'
	start parent --systemd-cgroup run
	read -r -t 120 <>parent.out
	runm checkpoint --remote-prepare --name parent parent
	same "$(runm fork --count 3 parent | xargs)" "forked 20 forked 20 forked 20"
	no_units 'test-parent-*'

	edit '.linux.cgroupsPath = "system.slice:test:failed" | del(.mounts[-1])'
	refused /tmp/open --systemd-cgroup run --fork-from parent failed
	no_units test-failed.scope
}

@test "an upgrade leaves children alone, and a removal stops the daemon" {
	systemctl enable --now mitosisd
	seed parent run
	start child run --fork-from parent
	dpkg --install /share/runm.deb
	answers child 'echo $secret' 42
	edit '.linux.personality.domain = "LINUX"' # For this, the old daemon executes itself.
	runm fork --bundle . parent

	daemon=$(systemctl show --value -p MainPID mitosisd)
	dpkg --remove runm
	[ ! -e "/proc/$daemon" ]
	[ ! -L /etc/systemd/system/multi-user.target.wants/mitosisd.service ]
	dpkg --install /share/runm.deb
	same "$(runm state child | jq -r .status)" stopped
}
