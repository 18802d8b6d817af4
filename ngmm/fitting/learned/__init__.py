"""`random={g: "learned"}`: a second stage, which starts from the fit with normal effects."""
