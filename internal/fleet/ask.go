package fleet

import (
	"bytes"
	"compress/gzip"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sync/errgroup"

	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/store"
)

const (
	askTimeout = 3 * time.Second
	// maxQuestions bounds how many questions one controller has open.
	maxQuestions = 8
	// maxAnswer keeps an answer, in base64, below etcd's limit on a request.
	maxAnswer = 768 << 10
)

// question asks other controllers for what changes too fast to be kept in etcd: counters and pairs.
// It travels through etcd, so controllers need no address of each other, and no token.
type question struct {
	To []string `json:"to"`
	// Lease is the asker's. It clears the question and its answers away if the asker dies.
	Lease   clientv3.LeaseID  `json:"lease"`
	Hosts   []string          `json:"hosts,omitempty"`
	Pairs   *status.PairQuery `json:"pairs,omitempty"`
	Summary bool              `json:"summary,omitempty"`
	// TurnedAway may be asked beside Hosts or Summary.
	TurnedAway bool `json:"turned_away,omitempty"`
}

type answer struct {
	Hosts      []status.Host       `json:"hosts,omitempty"`
	Pairs      []status.Pair       `json:"pairs,omitempty"`
	Summary    status.Summary      `json:"summary,omitzero"`
	TurnedAway []status.TurnedAway `json:"turned_away,omitempty"`
	// More says that the list goes on after its last item.
	More bool `json:"more,omitempty"`
}

func (n *Node) peers() []store.Row[member] {
	return slices.DeleteFunc(n.members.All(), func(m store.Row[member]) bool { return m.Name == n.id })
}

// ask puts a question to this controller and to the peers that wanted picks. It returns the answers
// that came, and a warning for each that did not.
func (n *Node) ask(ctx context.Context, q question, wanted func(id string) bool) (answers []answer, warnings []string) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	silent := map[string]string{}
	for _, peer := range n.peers() {
		if wanted(peer.Name) {
			silent[peer.Name] = peer.Value.Name
		}
	}
	own := make(chan answer, 1)
	go func() { own <- n.answer(ctx, q) }()
	if lease, alive := n.lease(); alive && len(silent) > 0 {
		sent := q
		sent.To, sent.Lease = slices.Collect(maps.Keys(silent)), lease
		for id, reply := range n.askPeers(ctx, sent) {
			answers = append(answers, reply)
			delete(silent, id)
		}
	}
	for _, name := range slices.Sorted(maps.Values(silent)) {
		warnings = append(warnings, fmt.Sprintf("controller %s did not answer, so the guests, pairs and counters of its hosts are missing", name))
	}
	return append(answers, <-own), warnings
}

func (n *Node) askPeers(ctx context.Context, q question) map[string]answer {
	select {
	case n.asking <- struct{}{}:
		defer func() { <-n.asking }()
	case <-ctx.Done():
		return nil
	}
	name, replies := rand.Text(), map[string]answer{}
	defer func() {
		clearing, cancel := context.WithTimeout(context.WithoutCancel(ctx), renewTimeout)
		defer cancel()
		_ = n.Store.Commit(clearing, nil, // what is left goes with the lease
			clientv3.OpDelete(n.questions.Key(name)), clientv3.OpDelete(n.answers.Key(name), clientv3.WithPrefix()))
	}()
	if n.questions.Put(ctx, name, q, clientv3.WithLease(q.Lease)) != nil {
		return nil
	}
	for waiting := q.To; ; {
		answered, membership := n.answers.Changed(), n.members.Changed()
		waiting = slices.DeleteFunc(waiting, func(id string) bool {
			packed, ok := n.answers.Get(name + "/" + id)
			if !ok {
				_, live := n.members.Get(id)
				return !live
			}
			if reply, err := unpack(packed.Value); err == nil {
				replies[id] = reply
			}
			return true
		})
		if len(waiting) == 0 {
			return replies
		}
		select {
		case <-answered:
		case <-membership:
		case <-ctx.Done():
			return replies
		}
	}
}

func (n *Node) answerQuestions(ctx context.Context) {
	var answering errgroup.Group
	answering.SetLimit(maxQuestions)
	defer answering.Wait() //nolint:errcheck // its functions return nil
	for seen := map[string]bool{}; ; {
		changed, open := n.questions.Changed(), map[string]bool{}
		for _, q := range n.questions.All() {
			open[q.Name] = true
			if !seen[q.Name] && slices.Contains(q.Value.To, n.id) {
				answering.Go(func() error {
					n.reply(ctx, q)
					return nil
				})
			}
		}
		seen = open
		select {
		case <-changed:
		case <-ctx.Done():
			return
		}
	}
}

func (n *Node) reply(ctx context.Context, q store.Row[question]) {
	packed, err := pack(n.answer(ctx, q.Value))
	if err == nil {
		stillOpen := clientv3.Compare(clientv3.ModRevision(n.questions.Key(q.Name)), "=", q.Version)
		err = n.Store.Commit(ctx, []clientv3.Cmp{stillOpen}, n.answers.PutOp(q.Name+"/"+n.id, packed, clientv3.WithLease(q.Value.Lease)))
	}
	if err != nil {
		n.Logger.Debug("cannot answer another controller", "error", err)
	}
}

func (n *Node) answer(ctx context.Context, q question) answer {
	var a answer
	if q.TurnedAway {
		a.TurnedAway = n.localTurnedAway()
	}
	switch {
	case q.Summary:
		a.Summary = n.localSummary()
	case q.Pairs != nil:
		return n.localPairs(ctx, *q.Pairs)
	}
	for _, name := range q.Hosts {
		if host, owned := n.local.Host(name); owned {
			host.Controller = n.Name
			a.Hosts = append(a.Hosts, host)
		}
	}
	return a
}

// pack compresses an answer, halving its list until it fits.
func pack(a answer) ([]byte, error) {
	for {
		var packed bytes.Buffer
		w, _ := gzip.NewWriterLevel(&packed, gzip.BestSpeed) // the level is valid
		if err := json.NewEncoder(w).Encode(a); err != nil {
			return nil, err
		}
		if err := w.Close(); err != nil || packed.Len() <= maxAnswer || len(a.Hosts)+len(a.Pairs) < 2 {
			return packed.Bytes(), err
		}
		a.Hosts, a.Pairs, a.More = a.Hosts[:len(a.Hosts)/2], a.Pairs[:len(a.Pairs)/2], true
	}
}

func unpack(packed []byte) (a answer, err error) {
	r, err := gzip.NewReader(bytes.NewReader(packed))
	if err == nil {
		err = json.NewDecoder(r).Decode(&a)
	}
	return a, err
}
