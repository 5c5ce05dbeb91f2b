// The river: a 5 by 2 channel with two docks on its south bank.
//
// It is built from the 976 squares of side 0.1 in which a sensor may sit. No triangle then
// crosses a square's edge, and the mean over a square is an exact integral.

DefineConstant[size = 0.05];        // of the triangles in open water
DefineConstant[inlet_size = 0.005]; // along the inlet, where a plume may be only 0.1 wide

nx = 50;
ny = 20;

// wet~{a}~{b} is 1 if the square in column a - 1 and row b - 1 is water.
For a In {0 : nx + 1}
  For b In {0 : ny + 1}
    dock = (a > 14 && a <= 16 && b <= 4) || (a > 26 && a <= 28 && b <= 8);
    wet~{a}~{b} = a > 0 && a <= nx && b > 0 && b <= ny && !dock;
  EndFor
EndFor

// Corner (i, j) is point n. The edge to its east is line n, and that to its north 10000 + n.
For i In {0 : nx}
  For j In {0 : ny}
    If (!((i == 15 && j < 4) || (i == 27 && j < 8)))
      Point(1 + 100 * i + j) = {i / 10, j / 10, 0};
    EndIf
  EndFor
EndFor

inlet[] = {};
outlet[] = {};
walls[] = {};
For i In {0 : nx}
  For j In {0 : ny}
    n = 1 + 100 * i + j;
    here = wet~{i + 1}~{j + 1};
    south = wet~{i + 1}~{j};
    west = wet~{i}~{j + 1};
    If (here || south)
      Line(n) = {n, n + 100};
      If (here != south)
        walls[] += n;
      EndIf
    EndIf
    If (here || west)
      Line(10000 + n) = {n, n + 1};
      If (i == 0)
        inlet[] += 10000 + n;
      ElseIf (i == nx)
        outlet[] += 10000 + n;
      ElseIf (here != west)
        walls[] += 10000 + n;
      EndIf
    EndIf
  EndFor
EndFor

between_docks[] = {};
far_bank[] = {};
elsewhere[] = {};
For a In {0 : nx - 1}
  For b In {0 : ny - 1}
    If (wet~{a + 1}~{b + 1})
      n = 1 + 100 * a + b;
      Curve Loop(n) = {n, 10100 + n, -(n + 1), -(10000 + n)};
      Plane Surface(n) = {n};
      If (a >= 16 && a < 26 && b < 2)
        between_docks[] += n;
      ElseIf (a >= 40 && a < 42 && b >= 18)
        far_bank[] += n;
      Else
        elsewhere[] += n;
      EndIf
    EndIf
  EndFor
EndFor

Physical Curve("inlet") = {inlet[]};
Physical Curve("outlet") = {outlet[]};
Physical Curve("walls") = {walls[]};
Physical Surface("between_docks") = {between_docks[]};
Physical Surface("far_bank") = {far_bank[]};
Physical Surface("elsewhere") = {elsewhere[]};

// Triangles grow with the distance from the inlet, and from the docks' outer corners, where the
// flow is singular. The factor keeps rounding from adding a segment to an edge.
Field[1] = MathEval;
Field[1].F = Sprintf("1.0001 * (%g + %g * x)", inlet_size, 5 * size);
Field[2] = Distance;
Field[2].PointsList = {1405, 1605, 2609, 2809};
Field[3] = MathEval;
Field[3].F = Sprintf("%g + %g * F2", size / 16, 6 * size);
Field[4] = Min;
Field[4].FieldsList = {1, 3};
Background Field = 4;
Mesh.MeshSizeMax = 1.0001 * size;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
Mesh.LcIntegrationPrecision = 1e-5;
