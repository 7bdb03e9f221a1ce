package switches

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/switches/driver"
)

func TestSecretsComeOnlyFromAllowedPlaces(t *testing.T) {
	outside := t.TempDir()
	dir := filepath.Join(outside, "secrets")
	for _, err := range []error{
		os.Mkdir(dir, 0o700),
		os.WriteFile(filepath.Join(outside, "other"), []byte("hunter2"), 0o600),
		os.WriteFile(filepath.Join(dir, "plain"), []byte("a b  \n \n"), 0o600),
		os.WriteFile(filepath.Join(dir, "empty"), nil, 0o600),
		os.WriteFile(filepath.Join(dir, "utf16"), []byte("\xff\xfea\x00 \x00b\x00\r\x00\n\x00"), 0o600),
		os.WriteFile(filepath.Join(dir, "lines"), []byte("hunter2\nmore"), 0o600),
		os.Symlink("plain", filepath.Join(dir, "near")),
		os.Symlink("../other", filepath.Join(dir, "far")),
	} {
		if err != nil {
			t.Fatal(err)
		}
	}
	t.Setenv("SWITCH_TOR", "a b")
	t.Setenv("OTHER", "hunter2")
	allowed := Secrets{Dir: dir, EnvPrefix: "SWITCH_"}
	resolve := func(s Secrets, ref string) (driver.Login, error) {
		return s.resolve(spec.SwitchConfig{Credentials: spec.SwitchCredentials{Password: ref}})
	}

	for _, ref := range []string{"file:plain", "file:utf16", "file:near", "file:" + dir + "/plain", "env:SWITCH_TOR"} {
		if l, err := resolve(allowed, ref); err != nil || l.Password != "a b" {
			t.Errorf("%s gives %q, %v", ref, l.Password, err)
		}
		if err := (Secrets{}).check(spec.SwitchCredentials{Password: ref}); err == nil || !strings.Contains(err.Error(), "--switch-secrets-") {
			t.Errorf("with no place allowed, %s gives %v", ref, err)
		}
	}
	for _, ref := range []string{"hunter2", "hunter2:x", "file:../other", "file:" + outside + "/other", "file:" + dir + "/../other",
		"file:far", "file:lines", "file:empty", "file:missing", "env:OTHER", "env:SWITCH_UNSET"} {
		if _, err := resolve(allowed, ref); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s gives %v", ref, err)
		}
	}
}
