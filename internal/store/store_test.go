package store

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

func open(t *testing.T, dir string) *Store {
	t.Helper()
	s, err := Open(t.Context(), Options{Dir: dir})
	if err != nil {
		t.Fatal(err)
	}
	s.close = sync.OnceFunc(s.close)
	t.Cleanup(s.Close)
	return s
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func write(t *testing.T, s *Store, change spec.Change) int64 {
	return must(s.Update(t.Context(), "test", func(*policy.Intent) (spec.Change, error) { return change, nil }))
}

func always(*policy.Intent) error { return nil }

func manyVMs(n int) (vms []policy.VM) {
	for i := range n {
		vms = append(vms, policy.VM{ID: fmt.Sprint("vm/", i)})
	}
	return vms
}

func TestEverythingSurvivesARestart(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := open(t, dir)
	observing := policy.Default()
	observing.Mode = policy.Observe
	write(t, s, spec.Change{Policy: &observing})
	must(s.ReplaceVMs(t.Context(), manyVMs(12_000), always))
	write(t, s, spec.Change{DeleteVM: "vm/0"})
	write(t, s, spec.Change{VM: &policy.VM{ID: "vm/1", Tenant: "acme"}})
	write(t, s, spec.Change{Override: &policy.Override{Name: "o", VMs: []string{"vm/1"}}})
	if _, err := Open(t.Context(), Options{Dir: dir}); err == nil || !strings.Contains(err.Error(), "another controller") {
		t.Errorf("a second store on the directory: %v", err)
	}
	s.Close()

	intent := open(t, dir).Current()
	edited, _ := intent.VM("vm/1")
	imported, _ := intent.VM("vm/2")
	got := fmt.Sprintln(intent.Revision(), intent.Policy().Mode, intent.VMCount(), edited.Tenant, edited.Revision, imported.Revision, len(intent.Overrides()))
	if got != "6 observe 11999 acme 5 3 1\n" {
		t.Error(got)
	}
}

func TestAReplacementIsSeenWholeAndLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	s := open(t, t.TempDir())
	must(s.ReplaceVMs(t.Context(), manyVMs(500), always))

	// The first check precedes the draft, and the second follows it.
	checks, refusal := 0, errors.New("no")
	_, err := s.ReplaceVMs(t.Context(), manyVMs(700), func(intent *policy.Intent) error {
		if checks++; checks == 1 {
			return nil
		}
		if intent.VMCount() != 500 {
			t.Errorf("%d VMs are visible before the draft is in effect", intent.VMCount())
		}
		return refusal
	})
	if !errors.Is(err, refusal) {
		t.Fatal(err)
	}

	must(s.ReplaceVMs(t.Context(), manyVMs(3), always))
	keys := must(s.client.Get(t.Context(), s.prefix+vmSet, clientv3.WithPrefix(), clientv3.WithCountOnly())).Count
	if keys != 3 || s.Current().VMCount() != 3 {
		t.Errorf("%d keys and %d VMs, want 3", keys, s.Current().VMCount())
	}
}

func TestOvertakenReplacementFails(t *testing.T) {
	t.Parallel()
	s := open(t, t.TempDir())
	overtake := sync.OnceFunc(func() { must(s.ReplaceVMs(t.Context(), manyVMs(2), always)) })
	_, err := s.ReplaceVMs(t.Context(), manyVMs(5), func(*policy.Intent) error {
		overtake()
		return nil
	})
	if !errors.Is(err, status.ErrConflict) || s.Current().VMCount() != 2 {
		t.Errorf("%v, with %d VMs", err, s.Current().VMCount())
	}
}

func TestOnlyTheNewestPoliciesAreRemembered(t *testing.T) {
	t.Parallel()
	s := open(t, t.TempDir())
	for range keptPolicies + 1 {
		write(t, s, spec.Change{Policy: new(policy.Default())})
	}
	past := s.PolicyRevisions()
	if len(past) != keptPolicies || past[0].Revision != keptPolicies+2 || past[0].Author != "test" {
		t.Errorf("%d policies, the newest %+v", len(past), past[0])
	}
}

func TestSyncIsNotHeldUpByOtherUsersOfEtcd(t *testing.T) {
	t.Parallel()
	s := open(t, t.TempDir())
	must(s.client.Put(t.Context(), "/someone/else", "x"))
	if err := s.Sync(t.Context()); err != nil {
		t.Error(err)
	}
}

func TestALaterFormatIsRefused(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := open(t, dir)
	must(s.client.Put(t.Context(), s.prefix+headKey, `{"format": 2}`))
	s.Close()
	if _, err := Open(t.Context(), Options{Dir: dir}); err == nil || !strings.Contains(err.Error(), "has format 2") {
		t.Error(err)
	}
}

func TestAWipedStoreDoesNotResetThePolicy(t *testing.T) {
	t.Parallel()
	s := open(t, t.TempDir())
	observing := policy.Default()
	observing.Mode = policy.Observe
	write(t, s, spec.Change{Policy: &observing})
	changed := s.IntentChanged()
	must(s.client.Delete(t.Context(), s.prefix, clientv3.WithPrefix()))
	<-changed
	if intent := s.Current(); intent.Policy().Mode != policy.Observe || intent.Revision() != 3 {
		t.Errorf("%+v", intent.Policy())
	}
}

func TestBackupCarriesRecordsToAnotherStore(t *testing.T) {
	t.Parallel()
	positive := func(_ string, n int) error {
		if n < 1 {
			return errors.New("too small")
		}
		return nil
	}
	from, to := open(t, t.TempDir()), open(t, t.TempDir())
	source, target := NewBackedUpTable(from, "numbers", positive), NewBackedUpTable(to, "numbers", positive)
	if err := errors.Join(source.Put(t.Context(), "kept", 1), target.Put(t.Context(), "dropped", 2)); err != nil {
		t.Fatal(err)
	}
	if err := source.PutIf(t.Context(), "kept", 3, 0); !errors.Is(err, ErrChanged) {
		t.Errorf("creating a row twice: %v", err)
	}
	backup := must(from.Backup(t.Context()))
	backup.Revision = 40
	if revision := must(to.Restore(t.Context(), "test", backup, always)); revision != 41 {
		t.Errorf("restored as revision %d", revision)
	}
	backup.Records["numbers"]["bad"] = []byte("0")
	if _, err := to.Restore(t.Context(), "test", backup, always); err == nil || to.Current().Revision() != 41 {
		t.Errorf("a bad record: %v, at revision %d", err, to.Current().Revision())
	}
	if rows := target.All(); len(rows) != 1 || rows[0].Name != "kept" || rows[0].Value != 1 {
		t.Errorf("%+v", rows)
	}
}
