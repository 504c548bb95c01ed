# Keys that teamrl does not know go to the game.
name: gym:FrozenLake-v1
map_name: 8x8
is_slippery: true
discount: 0.99
