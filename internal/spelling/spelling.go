// Package spelling finds the word that someone meant, for errors about misspelt keys.
package spelling

import (
	"fmt"
	"strings"

	"github.com/agnivade/levenshtein"
)

// Hint returns `; did you mean "x"?` for the known word nearest to word, or "" if none is near.
func Hint(word string, known []string) string {
	if near := Nearest(word, known); near != "" {
		return fmt.Sprintf("; did you mean %q?", near)
	}
	return ""
}

// Nearest returns the known word nearest to word, or "" if none is near.
func Nearest(word string, known []string) string {
	word = strings.ToLower(word[:min(len(word), 64)])
	best, least := "", min(3, len(word)/2+1)
	for _, candidate := range known {
		d := levenshtein.ComputeDistance(word, candidate)
		if len(word) >= 3 && strings.HasPrefix(candidate, word) {
			d = min(d, 1)
		}
		if d < least {
			best, least = candidate, d
		}
	}
	return best
}
