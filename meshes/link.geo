// A flat link with a waist, in millimetres: 60 long, 10 thick, 20 wide at the ends and 10 wide in
// the middle. It is symmetric about y = 0, and only the half y > 0 is meshed.

DefineConstant[layers = 4]; // of cells through the thickness; the other counts follow

Point(1) = {0, 0, 0};
Point(2) = {10, 0, 0};
Point(3) = {50, 0, 0};
Point(4) = {60, 0, 0};
Point(5) = {60, 10, 0};
Point(6) = {50, 10, 0};
Point(7) = {10, 10, 0};
Point(8) = {0, 10, 0};
Point(9) = {30, 47.5, 0}; // the centre of the waist's arc

Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 5};
Line(5) = {5, 6};
Circle(6) = {6, 9, 7};
Line(7) = {7, 8};
Line(8) = {8, 1};
Line(9) = {2, 7};
Line(10) = {3, 6};

Curve Loop(1) = {1, 9, 7, 8};
Curve Loop(2) = {2, 10, 6, -9};
Curve Loop(3) = {3, 4, 5, -10};
For i In {1 : 3}
  Plane Surface(i) = {i};
EndFor

Transfinite Curve{4, 8, 9, 10} = Ceil(layers / 2) + 1;
// Cells shrink towards the clamp, whose edges are singular and would stiffen a uniform mesh.
Transfinite Curve{1, -7} = layers + 1 Using Progression 2.5^(4 / layers);
Transfinite Curve{3, 5} = Ceil(layers / 4) + 1;
Transfinite Curve{2, 6} = 3 * layers + 1;
Transfinite Surface{1 : 3};
Extrude {0, 0, 10} { Surface{1 : 3}; Layers{layers}; }

e = 1e-3;
Physical Volume("ends") = {1, 3};
Physical Volume("waist") = {2};
Physical Surface("clamp") = Surface In BoundingBox{-e, -e, -e, e, 10 + e, 10 + e};
Physical Surface("loaded") = Surface In BoundingBox{60 - e, -e, -e, 60 + e, 10 + e, 10 + e};
Physical Surface("symmetry") = Surface In BoundingBox{-e, -e, -e, 60 + e, e, 10 + e};

Mesh.ElementOrder = 2; // curved cells follow the arc
