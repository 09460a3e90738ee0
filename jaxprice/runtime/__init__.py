"""How work is compiled, kept, batched, refined and shared among devices. Nothing here knows finance."""
