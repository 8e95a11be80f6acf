#!/usr/bin/env bats
# shellcheck disable=SC2016 # The containers' shells expand these.

load helpers

setup_file() {
	mountpoint -q /sys/fs/selinux || mount -t selinuxfs selinuxfs /sys/fs/selinux
	secilc --policyvers 33 --output /tmp/policy --filecontext /dev/null /share/testdata/policy.cil
	dd if=/tmp/policy of=/sys/fs/selinux/load bs=1M
	echo 1 >/sys/fs/selinux/enforce
}

probe='true >/tmp/new; echo $? $(cat /proc/1/attr/current) $(grep " /tmp " /proc/mounts | grep -o box_file_t)'

@test "SELinux confines a child as it does a cold start" {
	seed free run
	edit '.process.selinuxLabel = "u:r:box_t" | .linux.mountLabel = "u:object_r:box_file_t"'
	seed confined run
	answers confined "$probe" "1 u:r:box_t box_file_t"
	for parent in free confined; do
		start of-$parent run --fork-from $parent
		same "$(way of-$parent)" libcontainer
		answers of-$parent 'echo $secret' 42
		answers of-$parent "$probe" "1 u:r:box_t box_file_t"
	done
	runm fork confined

	answers free 'true >/tmp/new; echo $?' 0
	runm checkpoint --remote-prepare --name writer free
	refused "/tmp/new: permission denied" run --fork-from writer child
}
