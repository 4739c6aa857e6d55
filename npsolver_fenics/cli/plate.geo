// The demo's mesh: a plate with three cooling pipes and a slot.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1.2, 0.1};
Disk(2) = {0.4, 0.35, 0, 0.14};
Disk(3) = {0.95, 0.85, 0, 0.11};
Disk(4) = {1.65, 0.3, 0, 0.12};
Rectangle(5) = {0.95, 0.2, 0, 0.14, 0.35, 0.06};
BooleanDifference(6) = { Surface{1}; Delete; }{ Surface{2:5}; Delete; };

Physical Surface("plate") = {6};
Physical Curve("pipes") = {
  Curve In BoundingBox{0.2, 0.15, -1, 0.6, 0.55, 1},
  Curve In BoundingBox{0.8, 0.7, -1, 1.1, 1.0, 1},
  Curve In BoundingBox{1.5, 0.15, -1, 1.8, 0.45, 1}
};
Mesh.MeshSizeMax = 0.016;
