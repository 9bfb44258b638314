delays: ${system.delays}
angles: ${system.angles}
feedthrough: ${system.feedthrough}
