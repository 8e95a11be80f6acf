#!/usr/bin/env bats
# shellcheck disable=SC2016 # The containers' shells expand these.

load helpers

setup_file() { apparmor_parser --replace --skip-cache /share/testdata/profiles; }

under() { edit ".process.apparmorProfile = \"$1\""; }

# go sends the bundle's children the given way.
go() {
	if [ "$1" = lean ]; then
		edit 'del(.linux.personality)'
	else
		edit '.linux.personality.domain = "LINUX"'
	fi
}

# The shell does all of this itself, with no exec that could change its profile.
probe='read -r label </proc/self/attr/apparmor/current; true </etc/group; group=$?; true </etc/passwd; echo $label $group $?'

@test "AppArmor confines a child as it does a cold start" {
	seed free run
	under least
	edit '.linux.seccomp = {defaultAction: "SCMP_ACT_ALLOW", syscalls: [{names: ["mkdir"], action: "SCMP_ACT_ERRNO"}]}'
	seed confined run
	answers confined 'sleep 1000 <&0 & echo started' started
	runm checkpoint --remote-prepare --name tree confined >/dev/null
	answers confined "$probe" "least (enforce) 1 0"
	for way in lean libcontainer; do
		go $way
		for parent in free confined; do
			start $way-$parent run --fork-from $parent
			same "$(way $way-$parent)" $way
			answers $way-$parent "$probe" "least (enforce) 1 0"
			answers $way-$parent 'echo $secret' 42
			edit '.process.noNewPrivileges |= not'
		done
		same "$(runm exec $way-free sh -c "$probe" 2>/dev/null)" "least (enforce) 1 0"
		runm checkpoint --remote-prepare --name again $way-free
		runm fork again
	done

	go lean
	start tree run --fork-from tree
	answers tree 'echo $(cat /proc/$!/comm /proc/$!/attr/apparmor/current)' "sleep least (enforce)"

	under unconfined
	start privileged run --fork-from confined
	answers privileged "$probe" "unconfined 0 0"
}

@test "a child under AppArmor enters a time namespace if need be" {
	edit '.linux.namespaces += [{type: "time"}] | .linux.timeOffsets.monotonic.secs = 100000'
	seed ahead run
	edit 'del(.linux.namespaces[-1], .linux.timeOffsets)'
	under timely
	start child run --fork-from ahead
	answers child 'read -r _ seconds _ </proc/self/timens_offsets; echo $secret $((seconds > 99000))' "42 1"
}

@test "a seed gets nothing that AppArmor denies the child" {
	start parent run
	answers parent 'exec 5</etc/group; echo open' open
	runm checkpoint --remote-prepare --name reader parent
	answers parent 'exec 5<&-; : >/tmp/forbidden; echo written' written
	runm checkpoint --remote-prepare --name writer parent
	under least
	for way in lean libcontainer; do
		go $way
		refused "/etc/group: permission denied; if the kernel's log blames the AppArmor profile least" run --fork-from reader child
		refused "/tmp/forbidden: permission denied" run --fork-from writer child
	done
}

@test "an AppArmor profile that no child can have is refused by name" {
	seed parent run
	for way in lean libcontainer; do
		go $way
		under absent
		refused "unable to apply apparmor profile" run --fork-from parent child
		for profile in incapable offline; do
			under $profile
			refused "the AppArmor profile $profile, allow it" run --fork-from parent child
		done
		under unkillable
		refused "could not kill this child" run --fork-from parent child
	done
}

@test "a parent that has left its AppArmor profile is refused" {
	under leaving
	edit ".process.noNewPrivileges = false"
	start parent run
	answers parent 'echo -n changeprofile incapable >/proc/self/attr/apparmor/current; echo $?' 0
	refused "has changed to the AppArmor profile incapable" checkpoint --remote-prepare parent
}
