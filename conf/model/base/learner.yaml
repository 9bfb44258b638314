delays: ${system.delays}
feedthrough: ${system.feedthrough}
