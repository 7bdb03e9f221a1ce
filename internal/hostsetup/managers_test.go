package hostsetup

import "testing"

func TestTargetsAreReadAsOvsVsctlReadsThem(t *testing.T) {
	for text, want := range map[string]string{
		"tcp:127.0.0.1": "tcp:127.0.0.1:6640", "ssl:[2001:db8:0::1]": "ssl:[2001:db8::1]:6640", "ssl:ctl.example:7000": "ssl:ctl.example:7000",
		"192.0.2.10:6640": "", "ptcp:6640": "", "tcp:": "", "tcp:6640": "", "tcp:192.0.2.10:0": "", "tcp:192.0.2.300": "", "tcp:2001:db8::1": "", "tcp:a b": "",
	} {
		if got, err := ParseTarget(text); (err != nil) != (want == "") || err == nil && got.String() != want {
			t.Errorf("%q: got %v, %v; want %q", text, got, err, want)
		}
	}
}

func FuzzParseTarget(f *testing.F) {
	f.Add("ssl:[2001:db8::1]:6640")
	f.Add("tcp:ctl.example")
	f.Fuzz(func(t *testing.T, text string) {
		if target, err := ParseTarget(text); err == nil {
			if again, err := ParseTarget(target.String()); err != nil || again != target {
				t.Errorf("%q reads as %v, and that as %v, %v", text, target, again, err)
			}
		}
	})
}
