// Package lineage plans how one process grows into a given tree. It imports
// nothing of runm's.
//
// The kernel lets no process choose its session or its parent: it inherits the
// one from the other. So a plan plays out a history that leads to the same tree,
// with stand-ins for the processes that have died since.
package lineage

import (
	"errors"
	"fmt"
	"slices"
)

// Kin is the place of a process in its tree, by the ids of its pid namespace.
type Kin struct {
	ID, Parent, Group, Session int
}

// Init is the process that a plan starts from.
var Init = Kin{ID: 1, Group: 1, Session: 1}

// Action is what a step does.
type Action uint8

const (
	// Fork makes the process Whom.
	Fork Action = iota
	// ForkStandIn makes a process that is not part of the tree.
	ForkStandIn
	// EndStandIn kills and reaps one.
	EndStandIn
	// NewSession is setsid.
	NewSession
	// JoinGroup is setpgid.
	JoinGroup
	// StartAdopting makes it a subreaper.
	StartAdopting
	// StopAdopting undoes that.
	StopAdopting
)

// Step is an action of the process Who.
type Step struct {
	Who  int
	Do   Action
	Whom int
}

// Error is a process whose place no plan can reach.
type Error struct {
	ID   int
	What string
}

func (e *Error) Error() string { return fmt.Sprintf("process %d %s", e.ID, e.What) }

type node struct {
	Kin
	parent   *node
	children []*node
	// bornIn is the session that it must be forked in, or 0 if any will do.
	bornIn int
	made   bool
	// first is its number, and its descendants have those between that and end.
	first, end int
}

func (n *node) leads() bool { return n.Session == n.ID }

// holds reports whether other is n, or descends from it.
func (n *node) holds(other *node) bool {
	return other != nil && n.first <= other.first && other.first < n.end
}

// number gives n and its descendants the numbers from first on.
func (n *node) number(first int) {
	n.first, n.end = first, first+1
	for _, child := range n.children {
		child.number(n.end)
		n.end = child.end
	}
}

type planner struct {
	tree []*node
	byID map[int]*node
	// homes holds the process below which each session was founded.
	homes map[int]*node
	// sessions holds the session of each stand-in for a leader.
	sessions map[int]int
	spareID  int

	steps, endings []Step
}

// Plan returns the steps that make a tree. It begins with Init, and a process
// comes after its parent. Every stand-in has ended when they are done, so their
// ids are free for threads.
func Plan(tree []Kin) ([]Step, error) {
	p := &planner{byID: make(map[int]*node), homes: make(map[int]*node), sessions: make(map[int]int)}
	if err := p.link(tree); err != nil {
		return nil, err
	}
	p.findBirths()
	if err := p.grow(p.tree[0]); err != nil {
		return nil, err
	}
	if err := p.group(); err != nil {
		return nil, err
	}
	return append(p.steps, p.endings...), nil
}

func (p *planner) link(tree []Kin) error {
	if len(tree) == 0 || tree[0] != Init {
		return errors.New("the first process is not PID 1, in a session of its own")
	}
	taken := map[int]bool{0: true}
	for i, kin := range tree {
		n := &node{Kin: kin, parent: p.byID[kin.Parent]}
		if i > 0 && n.parent == nil || p.byID[n.ID] != nil || min(n.ID, n.Group, n.Session) < 1 {
			return &Error{n.ID, "has a bad id, or comes before its parent"}
		}
		if i > 0 {
			n.parent.children = append(n.parent.children, n)
		}
		p.tree, p.byID[n.ID] = append(p.tree, n), n
		taken[n.ID], taken[n.Group], taken[n.Session] = true, true, true
	}
	p.tree[0].number(0)
	for taken[p.spareID] {
		p.spareID++
	}
	return nil
}

func (p *planner) findBirths() {
	for _, n := range p.tree[1:] {
		home := p.homes[n.Session]
		switch {
		case n.leads(), home == nil && p.byID[n.Session] == nil:
			home = n.parent
		case p.byID[n.Session] == nil:
			for !home.holds(n.parent) {
				home = home.parent
			}
		}
		p.homes[n.Session] = home
	}

	// A leader may have forked children before it left the session of its birth.
	for _, n := range slices.Backward(p.tree[1:]) {
		if !n.leads() {
			n.bornIn = n.Session
		}
		if up := n.parent; up.leads() && up.parent != nil && n.bornIn != 0 && n.bornIn != up.ID && !up.holds(p.homes[n.bornIn]) {
			up.bornIn = n.bornIn
		}
	}
}

func (p *planner) do(who int, action Action, whom int) {
	p.steps = append(p.steps, Step{who, action, whom})
}

// grow makes all that descends from n.
func (p *planner) grow(n *node) error {
	var forked []*node
	fork := func(session int) {
		for _, child := range n.children {
			if !child.made && child.bornIn == session {
				p.do(n.ID, Fork, child.ID)
				child.made, forked = true, append(forked, child)
			}
		}
	}
	fork(0)
	fork(n.bornIn)
	if n.leads() && n.parent != nil {
		p.do(n.ID, NewSession, 0)
	}
	fork(n.Session)
	for _, child := range forked {
		if err := p.grow(child); err != nil {
			return err
		}
	}

	// The others are orphans. One of them may lead the session of the next.
	orphans := slices.DeleteFunc(slices.Clone(n.children), func(c *node) bool { return c.made })
	for len(orphans) > 0 {
		i := slices.IndexFunc(orphans, func(c *node) bool { return p.canFound(n, c.bornIn) })
		if i < 0 {
			return &Error{orphans[0].ID, fmt.Sprintf("is in session %d, which it can't be born into again", orphans[0].bornIn)}
		}
		next := orphans[i]
		copy(orphans[1:], orphans[:i]) // It is nearly always the first.
		orphans = orphans[1:]
		p.adopt(n, next)
		if err := p.grow(next); err != nil {
			return err
		}
	}
	return nil
}

// canFound reports whether a session has a leader below n, or can be given one.
func (p *planner) canFound(n *node, session int) bool {
	if leader := p.byID[session]; leader != nil {
		return leader.made && leader.leads() && leader != n && n.holds(leader)
	}
	return p.homes[session] == n
}

// adopt has the leader of an orphan's session fork it through a go-between,
// whose end leaves it to n.
func (p *planner) adopt(n, orphan *node) {
	leader := orphan.bornIn
	if p.byID[leader] == nil && p.sessions[leader] == 0 {
		p.standIn(n.ID, leader, leader)
		p.do(leader, NewSession, 0)
	}
	p.do(leader, ForkStandIn, p.spareID)
	p.do(p.spareID, Fork, orphan.ID)
	p.do(n.ID, StartAdopting, 0)
	p.do(leader, EndStandIn, p.spareID)
	p.do(n.ID, StopAdopting, 0)
	orphan.made = true
}

func (p *planner) standIn(parent, id, session int) {
	p.do(parent, ForkStandIn, id)
	p.sessions[id], p.endings = session, append(p.endings, Step{parent, EndStandIn, id})
}

// group comes last. Until then, each process is in the group of its session's leader.
func (p *planner) group() error {
	founded := make(map[int]bool)
	for _, n := range p.tree {
		founder := p.byID[n.Group]
		if founder == nil && p.sessions[n.Group] == 0 && n.Group != n.Session {
			p.standIn(n.ID, n.Group, n.Session)
		}
		session := p.sessions[n.Group]
		if founder != nil {
			session = founder.Session
		}
		switch {
		case n.Group == n.Session:
		case n.leads() || session != n.Session:
			return &Error{n.ID, "is in a group of another session"}
		case !founded[n.Group]:
			p.do(n.Group, JoinGroup, n.Group)
			founded[n.Group] = true
		}
	}

	// A founder may have left its group, which lasts only while it has a member.
	left := func(n *node) bool { return n != nil && founded[n.ID] && n.Group != n.ID }
	for _, n := range p.tree {
		if !founded[n.ID] && n.Group != n.Session {
			p.do(n.ID, JoinGroup, n.Group)
		}
	}
	for _, n := range p.tree {
		if left(n) && left(p.byID[n.Group]) {
			return &Error{n.ID, "has left its own group for one whose founder has left too"}
		}
		if left(n) {
			p.do(n.ID, JoinGroup, n.Group)
		}
	}
	return nil
}
