package server

import (
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/smallfirst/smallfirst/internal/cli"
	"github.com/smallfirst/smallfirst/internal/config"
	"github.com/smallfirst/smallfirst/internal/credentials"
	"github.com/smallfirst/smallfirst/internal/store"
	"github.com/smallfirst/smallfirst/internal/switches"
	"github.com/smallfirst/smallfirst/meter"
)

// Settings are serve's flags, which the environment and a file can set too.
type Settings struct {
	flags *pflag.FlagSet
	file  string

	name, advertise                     string
	listen, ovsdbListen, openflowListen string
	maxHosts                            int

	layout meter.Layout

	dataDir, etcdPrefix        string
	etcd                       []string
	etcdUser, etcdPasswordFile string

	tokensFile               string
	restTLS, ovsTLS, etcdTLS credentials.TLSFiles
	allowedHosts             []string
	insecure                 bool

	switches switches.Options

	logLevel  slog.Level
	logFormat string
}

// NewSettings returns the defaults.
func NewSettings() *Settings {
	s := &Settings{flags: pflag.NewFlagSet("serve", pflag.ContinueOnError)}
	f := s.flags
	f.SortFlags = false
	f.StringVar(&s.file, "config", "", "a YAML, TOML or JSON `file` whose keys are these flags' names")
	f.StringVar(&s.listen, "listen", "127.0.0.1:8470", "the `address` of the REST API and the dashboard")
	f.StringVar(&s.ovsdbListen, "ovsdb-listen", "127.0.0.1:6640", "the `address` that hosts give to ovs-vsctl set-manager")
	f.StringVar(&s.openflowListen, "openflow-listen", "127.0.0.1:6653", "the `address` that bridges connect to")
	f.StringVar(&s.advertise, "advertise", "", "the OpenFlow `address` to give bridges, if not the one that their host reached")
	f.StringVar(&s.name, "name", "", "this controller's `name` in lists (default the machine's)")
	f.IntVar(&s.maxHosts, "max-hosts", 10_000, "the most hosts that may be connected at once")

	f.StringVar(&s.dataDir, "data-dir", "", "the `directory` of the embedded store (default /var/lib/smallfirst for root, else ~/.local/state/smallfirst)")
	f.StringSliceVar(&s.etcd, "etcd", nil, "the `URLs` of an etcd cluster, to use instead of the embedded store")
	f.StringVar(&s.etcdPrefix, "etcd-prefix", store.DefaultPrefix, "the `prefix` of this fleet's keys in etcd")
	f.StringVar(&s.etcdTLS.CA, "etcd-ca", "", "a `file` with the CA of etcd's certificates")
	f.StringVar(&s.etcdTLS.Cert, "etcd-cert", "", "a `file` with the certificate to show to etcd")
	f.StringVar(&s.etcdTLS.Key, "etcd-key", "", "a `file` with the key of --etcd-cert")
	f.StringVar(&s.etcdUser, "etcd-user", "", "the `user` to log in to etcd as")
	f.StringVar(&s.etcdPasswordFile, "etcd-password-file", "", "a `file` with the password of --etcd-user")

	f.StringVar(&s.tokensFile, "tokens-file", "", "a `file` of bearer tokens, a line each; see 'smallfirst token'")
	f.StringVar(&s.restTLS.Cert, "tls-cert", "", "a `file` with the REST API's certificate")
	f.StringVar(&s.restTLS.Key, "tls-key", "", "a `file` with the key of --tls-cert")
	f.StringVar(&s.ovsTLS.Cert, "ovs-cert", "", "a `file` with the certificate to show to hosts")
	f.StringVar(&s.ovsTLS.Key, "ovs-key", "", "a `file` with the key of --ovs-cert")
	f.StringVar(&s.ovsTLS.CA, "ovs-ca", "", "a `file` with the CA of the hosts' certificates")
	f.StringSliceVar(&s.allowedHosts, "allow-host", nil, "domain `names` that the API answers to although it has no tokens")
	f.BoolVar(&s.insecure, "insecure", false, "listen beyond loopback without tokens or TLS")

	f.StringVar(&s.switches.Secrets.Dir, "switch-secrets-dir", "", "the `directory` whose files a switch's credentials may name")
	f.StringVar(&s.switches.Secrets.EnvPrefix, "switch-secrets-env-prefix", "", "the `prefix` of the variables that a switch's credentials may name")
	f.DurationVar(&s.switches.CheckInterval, "switch-check-interval", switches.DefaultCheckInterval, "how often each switch is read for drift and counters")
	f.DurationVar(&s.switches.Timeout, "switch-timeout", switches.DefaultTimeout, "how long a switch may take over one check or change")

	l := meter.DefaultLayout()
	f.Uint8Var(&s.layout.FirstTable, "first-table", l.FirstTable, "the first of the flow tables to use on each bridge")
	f.Uint8Var(&s.layout.FirstRegister, "first-register", l.FirstRegister, "the first of the two registers to use")
	f.Uint32Var(&s.layout.FirstMeter, "first-meter", l.FirstMeter, "the first of the meter ids to use")
	f.Uint16Var(&s.layout.FirstZone, "first-zone", l.FirstZone, "the first of the conntrack zones to use")
	f.Uint16Var(&s.layout.Cookie, "cookie", l.Cookie, "the top 16 bits of our flows' cookies")
	f.Lookup("cookie").DefValue = fmt.Sprintf("%#x", l.Cookie)
	f.IntVar(&s.layout.MaxPairsPerSource, "max-pairs-per-source", l.MaxPairsPerSource, "the most pairs of one guest; its other destinations share a bucket")
	f.IntVar(&s.layout.ZoneLimit, "zone-limit", l.ZoneLimit, "the most conntrack entries in each of a guest's zones")

	f.TextVar(&s.logLevel, "log-level", slog.LevelInfo, "the least `level` to log: debug, info, warn or error")
	f.StringVar(&s.logFormat, "log-format", "text", "the log's `format`: text or json")
	return s
}

// Flags returns the flags that fill in the settings.
func (s *Settings) Flags() *pflag.FlagSet { return s.flags }

// complete reads the environment and the file, fills in defaults, and checks the whole.
func (s *Settings) complete() (err error) {
	if err := config.FromEnvironment(s.flags); err != nil {
		return cli.Usagef("%w", err)
	}
	if s.file != "" {
		if err := config.FromFile(s.flags, s.file); err != nil {
			return cli.Usagef("%w", err)
		}
	}
	s.etcd, s.allowedHosts, s.logFormat = cli.Trimmed(s.etcd), cli.Trimmed(s.allowedHosts), strings.ToLower(s.logFormat)
	if s.name == "" {
		if s.name, err = os.Hostname(); err != nil {
			return err
		}
	}
	if s.dataDir == "" && len(s.etcd) == 0 {
		if s.dataDir, err = defaultDataDir(); err != nil {
			return fmt.Errorf("give --data-dir: %w", err)
		}
	}
	for _, together := range [][]string{{"tls-cert", "tls-key"}, {"ovs-cert", "ovs-key", "ovs-ca"}, {"etcd-cert", "etcd-key"}, {"etcd-user", "etcd-password-file"}} {
		if missing := s.missing(together...); len(missing) > 0 && len(missing) < len(together) {
			return cli.Usagef("--%s go together; add %s", strings.Join(together, ", --"), strings.Join(missing, ", "))
		}
	}
	if err := s.layout.Validate(); err != nil {
		return cli.Usagef("--%w", err)
	}
	switch {
	case s.logFormat != "text" && s.logFormat != "json":
		return cli.Usagef("--log-format must be text or json")
	case min(s.switches.CheckInterval, s.switches.Timeout) < 100*time.Millisecond:
		return cli.Usagef("--switch-check-interval and --switch-timeout must be at least 100ms")
	case s.maxHosts < 1:
		return cli.Usagef("--max-hosts must be at least 1")
	}
	return nil
}

func (s *Settings) missing(flags ...string) (names []string) {
	for _, name := range flags {
		if s.flags.Lookup(name).Value.String() == "" {
			names = append(names, "--"+name)
		}
	}
	return names
}

func defaultDataDir() (string, error) {
	if dir, _, _ := strings.Cut(os.Getenv("STATE_DIRECTORY"), ":"); dir != "" {
		return dir, nil
	}
	if os.Geteuid() == 0 {
		return "/var/lib/smallfirst", nil
	}
	if dir := os.Getenv("XDG_STATE_HOME"); dir != "" {
		return filepath.Join(dir, "smallfirst"), nil
	}
	home, err := os.UserHomeDir()
	return filepath.Join(home, ".local", "state", "smallfirst"), err
}

// resolve finds the address that a flag names. Beyond loopback it must have the flags that protect it.
func (s *Settings) resolve(flag string, protection ...string) (addr *net.TCPAddr, exposed bool, err error) {
	text := s.flags.Lookup(flag).Value.String()
	if addr, err = net.ResolveTCPAddr("tcp", text); err != nil || text == "" {
		return nil, false, cli.Usagef("--%s must be an address and a port, such as %s, not %q", flag, s.flags.Lookup(flag).DefValue, text)
	}
	missing := s.missing(protection...)
	exposed = !addr.IP.IsLoopback() && len(missing) > 0
	if exposed && !s.insecure {
		return nil, false, cli.Usagef("--%s %s can be reached from other machines, so it needs %s; on a network that you trust, give --insecure instead",
			flag, text, strings.Join(missing, ", "))
	}
	return addr, exposed, nil
}

func (s *Settings) logger(w io.Writer) *slog.Logger {
	options := &slog.HandlerOptions{Level: s.logLevel}
	if s.logFormat == "json" {
		return slog.New(slog.NewJSONHandler(w, options))
	}
	return slog.New(slog.NewTextHandler(w, options))
}

func (s *Settings) storeOptions(log *slog.Logger) (options store.Options, err error) {
	options = store.Options{Dir: s.dataDir, Endpoints: s.etcd, Prefix: s.etcdPrefix, Username: s.etcdUser, Logger: log}
	if s.etcdPasswordFile != "" {
		if options.Password, err = credentials.ReadSecret(s.etcdPasswordFile); err != nil {
			return options, err
		}
	}
	for _, endpoint := range s.etcd {
		if s.etcdTLS != (credentials.TLSFiles{}) && strings.HasPrefix(endpoint, "http://") {
			return options, cli.Usagef("--etcd %s would not use the certificates that were given; start it with https://", endpoint)
		}
	}
	options.TLS, err = s.etcdTLS.Load()
	return options, err
}
