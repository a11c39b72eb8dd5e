% Writes the files in this folder: octave write.m, with the control package.
pkg load control
save_header_format_string("# Created by Octave");
A = [-1 4 0; -2 -1 0; 0 1 -3]; B = [1 0; 2 1; 0 1]; C = [1 0 1; 0 -1 2]; D = [0.5 0; 0.25 0];
E = diag([1 2 4]);
models.ss = ss(A, B, C, D);
models.dss = dss(E * A, E * B, C, D, E);
models.sampled = ss(A / 5, B, C, D, 0.1);
models.tf = tf({[1 9], 1; [2 0], [1 1]}, {[1 2 9], [1 3]; [1 5], [1 2]});
models.gain = ss(D);
for [sys, name] = models
  save("-text", [name ".txt"], "sys");
  save("-v7", [name ".mat"], "sys");
end
warning("off", "all");
sys = struct(models.sampled);
save -v7 struct.mat sys

% A workspace, with every kind of value that could be taken for a part of the model.
note = "first line\n# name: A\n# type: scalar\n7"; names = {"in"; "out"}; words = ["ab"; "cd"]; none = "";
t = 0:0.5:10; flags = [true false]; count = int32([1 2; 3 4]); cube = zeros(2, 2, 2); z = [1i 2]; lone = single(3);
[~, ~, order] = lu(A); runs = struct("x", {1, 2}); options.tol = 1e-3; nothing = []; empty = struct();
scaled = @(x) A * x;
B = sparse(E * B); A = E * A;
save -text workspace.txt note A names words none t flags count cube B z lone order runs options scaled nothing empty C D E
% Octave overstates the length of the first, and SciPy cannot open the second.
odd.words = words; odd.pattern = sparse(flags);
save -v6 workspace6.mat words odd A B C D E
save -v7 workspace7.mat words odd A B C D E
save -v4 appended.mat A B C D
A = E \ A; B = full(E \ B);
save -v4 -append appended.mat A B
save -binary binary.mat A B C D
