#!/usr/bin/env bats
# Docker and containerd as Debian runs them: by their units, with the systemd
# cgroup driver and the profile docker-default.

load helpers

setup_file() {
	groupadd --system docker
	mkdir -p /etc/docker /tmp/image/data
	echo '{"runtimes": {"runm": {"path": "/usr/bin/runm"}}, "iptables": false}' >/etc/docker/daemon.json
	mkdir -p /etc/systemd/system/{docker,containerd}.service.d
	printf '%s\n' '[Service]' TimeoutStartSec=infinity | tee /etc/systemd/system/{docker,containerd}.service.d/slow.conf
	systemctl daemon-reload
	systemctl start docker
	cp /share/web /tmp/image/
	tar -C /tmp/image -c . | docker import --change 'CMD ["/web", "serve"]' - web
}

get() { busybox wget -q -O - "http://$1$2"; }

# serve DOCKER-FLAG... runs the server, and sets id, pid and address.
serve() {
	id=$(docker run --detach --memory 64m "$@" web)
	read -r pid address < <(docker inspect --format '{{.State.Pid}} {{.NetworkSettings.IPAddress}}' "$id")
	eventually get "$address" /ready
	same "$(cat "/proc/$pid/attr/apparmor/current")" "docker-default (enforce)"
	same "$(cat "/proc/$pid/cgroup")" "0::/system.slice/docker-$id.scope"
	same "$(systemctl show --value -p MemoryMax "docker-$id.scope")" 67108864
}

@test "Docker forks the lean way, under docker-default and systemd" {
	serve --runtime runm
	parent=$id
	get "$address" /remember/warm
	runm checkpoint --remote-prepare --name web "$parent"

	for runtime in runm=/run/docker/runtime-runc/moby io.containerd.mitosis.v2=/run/containerd/runc/moby; do
		serve --runtime "${runtime%=*}" --annotation fork-from=web
		same "$(runm --root "${runtime#*=}" state "$id" | jq -r .fork.way)" lean
		same "$(get "$address" /recall)" warm
		same "$(docker exec "$id" /web cat /data/word)" warm
		docker stop "$id"
		same "$(docker wait "$id")" 42
		docker rm "$id"
		no_units "docker-$id.scope"
	done
	docker rm --force "$parent"
}

@test "the shim uses systemd for a cgroup that names a unit" {
	for id in parent child; do
		flags=(--runtime io.containerd.mitosis.v2 --cgroup "system.slice:ctr:$id" --apparmor-default-profile ctr-default)
		[ $id = parent ] || flags+=(--annotation fork-from=web)
		ctr run --detach --null-io --net-host "${flags[@]}" --rootfs /tmp/image $id /web serve
		read -r pid way < <(runm --root /run/containerd/runc/default state $id | jq -r '"\(.pid) \(.fork.way)"')
		same "$(cat "/proc/$pid/cgroup" "/proc/$pid/attr/apparmor/current" | xargs)" "0::/system.slice/ctr-$id.scope ctr-default (enforce)"
		if [ $id = parent ]; then
			eventually get 127.0.0.1 /remember/warm
			runm checkpoint --remote-prepare --name web parent
		else
			same "$way $(get 127.0.0.1 /recall)" "lean warm"
		fi
		ctr tasks delete --force $id
		no_units ctr-$id.scope
	done
}
