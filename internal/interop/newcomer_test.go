package interop

// newcomer follows docs/lab.md, with every default.
func newcomer(n *network) {
	n.start(n.program, "lab", "init").succeeds()
	n.start(n.program, "serve", "--config", "lab.yaml", "--fastpath", "off").prints("ready")
	bob := n.start(n.program, "ptt", "bob", "--record", "heard.wav").prints("Logged in")
	n.write("ann.ptt", "talk 400ms")
	n.start(n.program, "ptt", "ann", "--call", "fire", "--script", "ann.ptt").succeeds().prints("prearranged call of fire")
	bob.prints("ann is talking").prints("Call ended").process.Stop()
	bob.succeeds()
	n.recorded("heard.wav", 20)
}
